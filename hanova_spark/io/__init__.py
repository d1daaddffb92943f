"""Reading and writing tables, and the file systems that they are on."""

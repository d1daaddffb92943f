"""The charts, each with the sentence that says how to read it. They see only measures."""

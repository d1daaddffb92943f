"""What CSV files and workbooks share: headers, numbers and dates written as text."""

"""The series of a survey: cutting them from a table, the row of each, and the file of rows."""

"""One reader for each kind of file or object. Each returns a `Table` of named columns.

Text files and workbooks first become a `grid` of cells, in which the header is then found.
"""

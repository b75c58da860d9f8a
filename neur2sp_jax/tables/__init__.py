"""Named numbers as users hold them: text files, workbooks, Parquet, frames and dictionaries.

Each source becomes a `Table`, and one set of rules then reads scenarios or a vector from it.
"""

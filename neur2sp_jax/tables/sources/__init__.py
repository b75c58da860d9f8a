"""One reader for each kind of file or object. Each returns a `Table` of named columns."""

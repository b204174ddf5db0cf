"""Scripts that measure the package. The tests share the problems in `cases` with them."""

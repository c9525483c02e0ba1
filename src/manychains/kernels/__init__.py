"""One transition a file, and the combinators that nest them."""

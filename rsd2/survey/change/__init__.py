"""Change between two dates: laying one over the other, judging each object, and the file of the result."""

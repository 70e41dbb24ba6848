"""The data sets that rsd2 knows by name, and those that it makes from them."""

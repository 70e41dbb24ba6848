"""The server and the page of `rsd2 review`. It changes a survey only through the package `survey`."""

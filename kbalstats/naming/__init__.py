"""Names as records, and the labels that a user gives them."""

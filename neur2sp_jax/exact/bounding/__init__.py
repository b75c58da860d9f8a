"""The methods that prove lower bounds."""

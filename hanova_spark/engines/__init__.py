"""The places where cells live during a fit, and the choice among them."""

"""Several methods on one problem, over seeds and step sizes."""

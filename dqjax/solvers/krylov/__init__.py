"""Leading pairs from products alone."""

"""The linear solve behind dual parts and derivatives."""

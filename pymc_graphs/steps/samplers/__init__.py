"""What moves each kind of variable, given conjugate statistics."""

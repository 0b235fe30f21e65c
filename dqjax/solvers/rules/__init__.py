"""What every method obeys: arguments, stopping, gauge, order and the certificate."""

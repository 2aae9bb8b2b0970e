"""What is published of an evaluation: breeding values on a base, their parts, and a row for each animal."""

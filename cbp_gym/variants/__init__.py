"""The variants, a file each: its own arguments, and the sensor that makes its observations."""

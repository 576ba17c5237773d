"""What can be known of a system before there is a record."""

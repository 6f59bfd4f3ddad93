"""Users, found by id and by email."""

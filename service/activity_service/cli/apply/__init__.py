"""`apply`: `file` reads what is wanted, `plan` finds what differs, and `command` prints that and changes it."""

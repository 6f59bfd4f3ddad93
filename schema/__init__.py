"""The numbered CQL migrations. A released file is never edited: a change is a new file."""

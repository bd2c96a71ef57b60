"""What `solve`, `flow` and `compare` show: tables, exported files and plots."""

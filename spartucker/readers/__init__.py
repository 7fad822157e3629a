"""Any input as entries and labels: text, tables and arrays, in any archive."""

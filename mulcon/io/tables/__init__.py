"""One reader for tables, and the records, schedules and frequency responses that they hold."""

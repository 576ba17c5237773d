"""Runs the core's steps over a record: loops, segments, settled gains and compiler tuning."""

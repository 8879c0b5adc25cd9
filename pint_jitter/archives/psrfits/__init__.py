"""PSRFITS files, read as an Observation and written from one."""

"""PSRFITS files, read as an Archive and written from one."""

"""Other people's programs: par files, PINT, enterprise and tempo2."""

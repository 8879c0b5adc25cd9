"""TIMER, the older binary format of PSRCHIVE."""

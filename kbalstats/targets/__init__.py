"""The populations that weights can stand for, beyond the arms of the study."""

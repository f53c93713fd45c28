"""``solver="static"``: a fixed amount of work, in the input's precision, with no wait for the device."""

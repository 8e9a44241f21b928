"""From a formula and a frame to a frozen design. Input is cleaned here, once."""

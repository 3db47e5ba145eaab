"""Constants, epochs, frames, states, ephemeris tables, and the Moon's gravity field and terrain."""

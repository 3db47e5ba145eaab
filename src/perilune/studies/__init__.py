"""Settings in, result out. A study never prints, plots or writes its result."""

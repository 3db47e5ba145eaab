"""One folder for each question: settings in, result out. A study never prints or writes."""

"""The settings of each study, apart from its physics so that help and checks are quick."""

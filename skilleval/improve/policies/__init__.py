"""Deciding from the history which tests are stable, and changing their policy from "usually" to "always"."""

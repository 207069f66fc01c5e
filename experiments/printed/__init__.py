"""Figures as printed in Chirayukool (2011), for the tables to stand beside. Lists follow the order of each table."""

"""Any contract under any model, from date to date."""

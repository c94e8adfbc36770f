"""From a store to summaries with standard errors, comparisons, tables and plots."""

"""The engines that follow each customer: for schedules, patience and percentiles."""

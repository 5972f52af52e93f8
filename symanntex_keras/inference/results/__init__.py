"""From scored candidates to results: the verdict, the report, forecasts and intervals."""

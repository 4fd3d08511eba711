"""The Spark session, and blocks of rows in its tasks. Nothing else touches a SparkContext."""

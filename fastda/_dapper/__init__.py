"""What `fastda.dapper` is made of."""

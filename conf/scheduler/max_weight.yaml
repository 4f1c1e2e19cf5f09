_target_: qnexp.MaxWeight
candidates: 4
search_stock: false # true also looks for paths among the pairs in stock
time_limit_s: 5

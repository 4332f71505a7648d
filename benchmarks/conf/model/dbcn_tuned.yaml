# DBCN's best CNR and d' on validation cases. Its defaults are those that DBCN+DNGAN runs on.
defaults: [dbcn, _self_]
subsets: 9
beta: 3.0
delta: 1.5

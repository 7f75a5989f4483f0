# On a cluster, use something like "slurm.pl --mem 4G".
export train_cmd=run.pl
export decode_cmd=run.pl

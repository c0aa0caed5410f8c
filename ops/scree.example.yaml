# Every key of a node's configuration. `scree init` writes a real one, with random secrets;
# copy lines from here into that, and try them with `scree serve --check`.

cluster: <written by scree init>
drives: [/dev/disk/by-id/nvme-first, /dev/disk/by-id/nvme-second]
access_key: <written by scree init>
secret_key: <written by scree init>
admin_token: <written by scree init>
master_key: <written by scree init>

# S3
s3_listen: 0.0.0.0:9000
#region: us-east-1 # default
#s3_domains: [localhost] # default
#s3_tls_cert: fullchain.pem
#s3_tls_key: privkey.pem
#lifecycle_day: 24h # default
#connections_max: 16384 # default
#idle_timeout: 60s # default
#request_timeout: 30s # default

# Volumes
#nbd_listen: 10.0.0.1:10809
#nbd_tls_cert: server-cert.pem
#nbd_tls_key: server-key.pem
#nbd_tls_ca: ca-cert.pem

# Native clients, and in a cluster the other nodes
#peer_listen: 10.0.0.1:9002
#peer_tls: false # default

# The status page, metrics and commands, in plain HTTP
#admin_listen: 127.0.0.1:9001 # default
#log_level: info # default
#audit_log: /var/log/scree/audit.log
#pid_file: /var/lib/scree/pid

# Processors and memory
#cores: 8
#cpus: 2-15
#polling: [drives, submissions, network]
#buffer_memory: 96MiB # default
#request_memory: 256MiB # default
#index_memory: 32GiB

# Repair
#rebuild_after: 60s # default
#rebuild_node_after: 10m # default
#scrub_interval: 30d # default

# A cluster: `scree node join` writes these
#node: <written by scree node join>
#name: node0 # default
#rack: a
#etcd: [https://10.0.0.1:2379, https://10.0.0.2:2379, https://10.0.0.3:2379]
#etcd_ca: etcd-ca.pem
#etcd_cert: etcd-client.pem
#etcd_key: etcd-client.key
#replication_listen: 10.1.0.1:9002
#cluster_secret: <written by scree node join>

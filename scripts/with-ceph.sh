#!/usr/bin/env bash
# with-ceph.sh COMMAND…: runs a command beside a one-node Ceph cluster that lives in memory, on loopback.
# The command finds the cluster's S3 gateway through the AWS_* variables. It has no bucket at first.
set -euo pipefail
bash "$(dirname "$0")/setup.sh" ceph

cluster=$(mktemp -d "${TMPDIR:-/tmp}/flexfs-ceph.XXXXXX")
daemons=()
trap '((${#daemons[@]} == 0)) || kill -KILL "${daemons[@]}" 2>/dev/null; wait 2>/dev/null; rm -rf "$cluster"' EXIT

free_port() {
  node -e 'const server = net.createServer().listen(0, "127.0.0.1", () => { process.stdout.write(`${server.address().port}`); server.close(); })'
}

give_up() {
  echo "Ceph did not start: $1" >&2
  tail -n 15 "$cluster"/*.log >&2
  exit 1
}

step() { timeout 120 "$@" &>>"$cluster/steps.log" || give_up "$* failed"; }

daemon() {
  "$@" --foreground &>>"$cluster/steps.log" &
  daemons+=($!)
  disown
}

gateway=127.0.0.1:$(free_port)
declare -A settings=(
  [fsid]=$(</proc/sys/kernel/random/uuid)
  [mon_host]=v2:127.0.0.1:$(free_port)
  [rgw_frontends]="beast endpoint=$gateway"
  [public_addr]=127.0.0.1 [cluster_addr]=127.0.0.1 [ms_mon_client_mode]=crc
  # One copy, in memory, and no keys between the daemons.
  [osd_objectstore]=memstore [memstore_device_bytes]=$((12 << 30)) [osd_crush_chooseleaf_type]=0
  [osd_pool_default_size]=1 [osd_pool_default_pg_num]=4 [osd_pool_default_pgp_num]=4 [osd_pool_default_pg_autoscale_mode]=off
  [auth_client_required]=none [auth_cluster_required]=none [auth_service_required]=none
  [mon_data_avail_crit]=0 [paxos_propose_interval]=0.05
  [run_dir]=$cluster [admin_socket]="$cluster/\$name.asok" [log_file]="$cluster/\$name.log" [mon_cluster_log_file]=$cluster/all.log
  [mon_data]=$cluster/mon [osd_data]=$cluster/osd [rgw_data]=$cluster/rgw [debug_rgw]=0
)
export CEPH_CONF=$cluster/conf
mkdir "$cluster"/{osd,rgw}
{
  echo '[global]'
  for name in "${!settings[@]}"; do echo "$name = ${settings[$name]}"; done
} >"$CEPH_CONF"

unset "${!AWS_@}"
export AWS_ENDPOINT_URL=http://$gateway AWS_REGION=us-east-1 AWS_EC2_METADATA_DISABLED=true
export AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY=tester-secret

step ceph-mon --id a --mkfs --public-addr "${settings[mon_host]}"
daemon ceph-mon --id a --public-addr "${settings[mon_host]}"
step ceph osd create
step ceph-osd --id 0 --mkfs
daemon ceph-osd --id 0
step radosgw-admin user create --uid tester --display-name Tester --access-key "$AWS_ACCESS_KEY_ID" --secret "$AWS_SECRET_ACCESS_KEY"
daemon radosgw
deadline=$((SECONDS + 120))
until (: <"/dev/tcp/${gateway/://}") 2>/dev/null; do
  ((SECONDS < deadline)) || give_up 'the gateway does not listen'
  sleep 0.2
done

"$@"

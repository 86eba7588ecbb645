# shellcheck shell=bash disable=SC2016,SC2317
# The fault drills. Each starts from the fleet as the one before left it, and stops at what does not hold.

USERS=(ann cy dee zed)
BETA=(beta-amd64 beta-i386 beta-arm64)
SITEWIDE=(site-amd64 site-i386 site-arm64 ssh-amd64)
SEED=1994
KILLS=100

softprov() { on operator softprov "$@"; }

# Makes the site's next release: edition N, with more in the key `last`.
edition() {
  on operator sh -c 'printf "keys:\n  first: { env: { FIRST: $1 } }\n  last: { env: { LAST: $1 }, path: [/edition/$1] $2 }\n" >"$3/keys/edition.yaml"' \
    sh "$1" "${2-}" "${3-/site}"
}

same() {
  [ "$2" = "$3" ] || { echo "$1: expected '$3', got '$2'"; return 1; }
}

# exits STATUS TEXT COMMAND...: the command exits so, and prints the text.
exits() {
  local status=$1 text=$2 said got=0
  shift 2
  said=$("$@" 2>&1) || got=$?
  echo "$said"
  [[ $got = "$status" && $said = *"$text"* ]] || { echo "$*: expected exit $status and '$text', got exit $got"; return 1; }
}

eventually() {
  local deadline=$((SECONDS + 120))
  until "$@" >/dev/null 2>&1; do
    [ $SECONDS -lt $deadline ] || { "$@"; return; }
    sleep 0.5
  done
}

# sees EDITION HOST...: a real login of every user gets that edition.
sees() {
  local edition=$1 host
  shift
  for host; do
    same "logins on $host" "$(on "$host" sh -c 'for user; do /inside/log-in $user "echo \$FIRST-\$LAST" 2>&1; done' sh "${USERS[@]}" | sort -u)" \
      "$edition-$edition" || return
  done
}

# The old Unix has no hook: its own tools read sw.db.
old_has() { on old grep -qx " */edition/$1" /var/lib/softprov/current/sw.db; }

everyone_sees() { sees "$1" "${BETA[@]}" "${SITEWIDE[@]}" && old_has "$1"; }

hold() { on "$1" sh -c 'touch /run/held; killall -9 softprov 2>/dev/null; while pidof softprov >/dev/null; do killall -9 softprov; sleep 0.1; done'; }
let_go() { on "$1" rm /run/held; }

drill_1() {
  sees old "${BETA[@]}" "${SITEWIDE[@]}"
  exits 0 'to admins' softprov apply --stage admins
  as_admin() { same "an admin's login" "$(on "$1" env SOFTPROV_STAGE=admins /inside/log-in cy 'echo $FIRST')" 1; }
  for host in "${BETA[@]}" "${SITEWIDE[@]}"; do eventually as_admin "$host"; done
  sees old "${BETA[@]}" "${SITEWIDE[@]}"

  exits 0 'to beta' softprov promote
  eventually sees 1 "${BETA[@]}"
  on site-amd64 /inside/log-in zed 'touch .software-beta'
  opted_in() { same "zed's login" "$(on "$1" /inside/log-in zed 'echo $FIRST')" 1; }
  for host in "${SITEWIDE[@]}"; do eventually opted_in "$host"; done
  on site-amd64 /inside/log-in zed 'rm .software-beta'
  sees old "${SITEWIDE[@]}"

  exits 0 'to sitewide' softprov promote --wait
  everyone_sees 1
}

drill_2() {
  local architecture user
  for architecture in amd64:x86_64 i386:i686 arm64:aarch64; do
    for user in "${USERS[@]}"; do
      same "$user's login" "$(on "site-${architecture%:*}" /inside/log-in "$user" 'echo $WHERE `uname -m` `softprov whatami`')" \
        "on-${architecture%:*} ${architecture#*:} ${architecture%:*}"
    done
  done
  same 'caches in the one home' "$(on operator sh -c 'ls /home/ann/.software-cache.d | grep -c "sitewide.*sh"')" 3
}

drill_3() {
  edition 3 ', arch: { amd64|i386: { path: [$$, /bin] } }, provides: [sh]'
  exits 1 'failed checks: beta-arm64' softprov rollout
  sees 1 "${SITEWIDE[@]}" beta-arm64
  eventually everyone_sees 1
}

drill_4() {
  docker network disconnect softprov-fleet_default softprov-fleet-beta-i386
  edition 4
  on operator sh -c 'softprov rollout >/tmp/rollout 2>&1; echo "exit $?" >>/tmp/rollout' &
  eventually on operator grep -q '2 of 3 hosts healthy; silent: beta-i386' /tmp/rollout
  sees 1 beta-i386 "${SITEWIDE[@]}"
  docker network connect softprov-fleet_default softprov-fleet-beta-i386
  wait $!
  exits 0 'exit 0' on operator cat /tmp/rollout
  everyone_sees 4
}

# Ends the logins on a host, and checks that each saw one whole release and that there were several.
logins_were_whole() {
  on "$1" rm /run/logging-in
  eventually on "$1" rm /run/logged-in
  same "logins on $1 that were not whole" \
    "$(on "$1" grep -vxE '([0-9]+) \1 /usr/local/bin:/usr/bin:/bin:/edition/\1' /tmp/logins | head -n 3)" ''
  [ "$(on "$1" sort -u /tmp/logins | wc -l)" -gt 1 ]
}

drill_5() {
  local killed=0 next=500 host serve_killed
  for host in beta-amd64 site-amd64; do docker exec --detach "softprov-fleet-$host" /inside/keep-logging-in; done
  # Only one agent is of interest, and the others would slow it down.
  for host in "${BETA[@]}" site-i386 site-arm64; do hold "$host"; done
  while [ $killed -lt $KILLS ]; do
    next=$((next + 1))
    [ $next -lt 600 ]
    edition $next
    softprov apply
    killed=$((killed + $(on beta-amd64 /inside/kill-installs $((SEED + next)))))
  done
  sees $next beta-amd64
  for host in "${BETA[@]}" site-i386 site-arm64; do let_go "$host"; done

  edition 5
  on serve bash -c 'RANDOM=$0; touch /run/killing; while [ -e /run/killing ]; do sleep $((300 + RANDOM % 1500))e-3; killall -9 softprov && echo; done >/tmp/kills' $SEED &
  exits 0 'to sitewide' softprov rollout
  on serve rm /run/killing
  wait $! || :
  serve_killed=$(on serve cat /tmp/kills | wc -l)
  [ "$serve_killed" -gt 0 ]
  everyone_sees 5
  for host in beta-amd64 site-amd64; do logins_were_whole "$host"; done
  note "$killed agents and $serve_killed servers killed, $(for host in beta-amd64 site-amd64; do on $host cat /tmp/logins; done | wc -l) logins"
}

drill_6() {
  exits 1 'No space left' on site-amd64 dd if=/dev/zero of=/var/lib/softprov/filler bs=64k
  edition 6
  exits 1 'No space left on device' softprov rollout
  sees 5 site-amd64
  on site-amd64 rm /var/lib/softprov/filler
  eventually softprov status
  everyone_sees 6
}

drill_7() {
  local next
  hold site-i386
  for next in 71 72 7; do
    edition $next
    softprov apply
    eventually softprov promote
  done
  sees 6 site-i386
  eventually sees 7 site-arm64
  for host in site-arm64 old; do on $host sed -i s,/edition/,/edited/, /var/lib/softprov/current/sw.db; done
  on site-arm64 sh -c 'echo damaged >/var/lib/softprov/current/sw.database; rm /var/lib/softprov/software-env.csh'
  quietly compose up --detach --force-recreate --no-deps --timeout 0 site-amd64 ssh-amd64
  let_go site-i386
  eventually softprov push
  eventually everyone_sees 7
  eventually on site-arm64 grep -qx ' */edition/7' /var/lib/softprov/current/sw.db
  eventually softprov status
}

drill_8() {
  local statuses winner
  on operator cp -r /site /second
  edition 81 '' /site
  edition 82 '' /second
  # Both read the head while the store is locked, so one of them has to lose.
  statuses=$(on operator sh -c 'exec 9>>/store/lock; flock 9
    for site in site second; do (softprov -C /$site apply >/tmp/$site 2>&1; echo "$? $site") 9>&- & done
    until [ "$(for p in $(pidof softprov); do ls -l /proc/$p/fd | grep -m1 /store/lock; done | wc -l)" = 2 ]; do sleep 0.1; done
    flock -u 9; wait' | sort)
  same 'the two exits' "$(cut -d ' ' -f 1 <<<"$statuses" | xargs)" '0 2'
  exits 0 'another writer changed the head first' on operator cat /tmp/site /tmp/second
  if [[ $statuses = '0 site'* ]]; then winner=81; else winner=82; fi
  exits 0 'to sitewide' softprov promote --wait
  everyone_sees $winner
  exits 0 'off admins, beta, sitewide' softprov rollback
  eventually everyone_sees 7
}

drill_9() {
  local built host
  need_packages gcc
  for built in amd64:gcc i386:i686-linux-gnu-gcc arm64:aarch64-linux-gnu-gcc; do
    "${built#*:}" -x c -o target/fleet/hello - <<<"int puts(const char *); int main(void) { puts(\"hello on ${built%:*}\"); }"
    on operator mkdir -p "/site/hello/${built%:*}"
    docker cp target/fleet/hello "softprov-fleet-operator:/site/hello/${built%:*}/"
  done
  docker cp testenv/containers/hello.yaml softprov-fleet-operator:/site/keys/
  edition 9 ', requires: [hello]'
  for host in "${BETA[@]}" "${SITEWIDE[@]}"; do on "$host" sh -c 'echo "destinations: [/opt/site]" >/var/lib/softprov/host.yaml'; done
  runs() { same "hello on $1" "$(on "$1" /inside/log-in cy hello 2>&1)" "hello on ${1#*-}"; }
  lacks() { on "$1" test ! -e /opt/site; }

  exits 0 'to admins, beta' softprov apply
  for host in "${BETA[@]}"; do eventually runs "$host"; done
  for host in "${SITEWIDE[@]}"; do lacks "$host"; done
  exits 0 'to sitewide' softprov promote --wait
  for host in "${SITEWIDE[@]}"; do runs "$host"; done
  exits 0 'hello  1.0' on site-arm64 softprov swlist
  exits 0 '1 file of 1 fileset verified' on ssh-amd64 softprov swverify
  softprov rollback
  for host in "${BETA[@]}" "${SITEWIDE[@]}"; do eventually lacks "$host"; done
}

# Puts a program, and beside it the library that it needs, in /opt/linked on an amd64 host.
install_linked() {
  on "$1" mkdir -p /opt
  docker cp target/fleet/linked "softprov-fleet-$1:/opt/"
}

linked_key() {
  on operator sh -c 'echo "keys: { linked: { provides: [linked], arch: { amd64: { path: [/opt/linked/bin], $0 } } } }" >/site/keys/linked.yaml' "$1"
}

drill_10() {
  local host
  mkdir -p target/fleet/linked/{bin,lib}
  gcc -x c -shared -fPIC -o target/fleet/linked/lib/libanswer.so - <<<'int answer(void) { return 0; }'
  gcc -x c -o target/fleet/linked/bin/linked - -Ltarget/fleet/linked/lib -lanswer <<<'int answer(void); int main(void) { return answer(); }'
  chmod -R a+rX target/fleet/linked
  for host in beta-amd64 site-amd64 ssh-amd64 old; do install_linked $host; done
  on operator rm /site/keys/hello.yaml
  edition 10 ', requires: [linked]'
  linked_key ''
  exits 1 'needs the shared library libanswer.so, which is missing' softprov rollout
  eventually everyone_sees 7

  linked_key 'env: { LD_LIBRARY_PATH: /opt/linked/lib }'
  exits 0 'to sitewide' softprov rollout
  on site-amd64 /inside/log-in cy linked
}

drill_11() {
  on operator sed -i 's/gate: { timeout/gate: { soak: 20s, timeout/' /site/softprov.yaml
  edition 11 ', requires: [linked]'
  linked_key 'env: { LD_LIBRARY_PATH: /opt/linked/lib, LINKED: again }'
  softprov apply
  eventually sees 11 beta-amd64
  on beta-amd64 rm /opt/linked/bin/linked
  exits 1 'failed checks: beta-amd64' softprov promote --wait
  sees 11 beta-amd64
  sees 10 "${SITEWIDE[@]}"

  install_linked beta-amd64
  eventually exits 1 'is not over until' softprov promote
  exits 0 'the trial failed before it passed on beta-amd64' softprov promote --wait
  everyone_sees 11
}

drill_12() {
  docker run --rm --network none --volume "$PWD/testenv/containers/inside:/inside:ro" \
    --volume "$PWD/target/debug/softprov:/usr/local/bin/softprov:ro" "softprov-fleet/ansible:$(image_tag)" sh /inside/swdepot
}

DRILLS=(
  "Argonne's plan: old tools, admins, beta, everyone"
  'each architecture gets its own section, from one home'
  'a release that is broken on arm64 alone stops at beta'
  'a beta host is cut off: the gate waits, names it, then passes'
  'agent and serve are killed: every login sees one whole release'
  'a disk is full: the host keeps its release, says why, recovers'
  'hosts that were away, edited or rebuilt all converge'
  'two operators apply at once, then a sitewide rollback'
  'a program for three architectures comes and goes with its key'
  'a program that lacks its library stops at beta'
  'a command vanishes during the soak, which then starts again'
  "Ansible's swdepot installs, finds and removes a product"
)

# Adds a figure to the drill's row in the table.
note() { echo "$*" >target/fleet/note; }

play_drills() {
  local number start status failed=0 played=0 result
  mkdir -p target/fleet
  printf '\n%-3s%-65s%-10s%s\n' '#' DRILL RESULT TIME
  for number in $(seq ${#DRILLS[@]}); do
    start=$SECONDS result='not run'
    : >target/fleet/note
    if [ $failed = 0 ]; then
      # Inside an `if` or after `||`, `set -e` would not stop the drill.
      set +e
      (set -e; "drill_$number") >target/fleet/drill.log 2>&1
      status=$?
      set -e
      if [ $status = 0 ]; then result=held played=$((played + 1)); else result=FAILED failed=1; fi
    fi
    printf '%-3s%-65s%-10s%-6s%s\n' "$number" "${DRILLS[number - 1]}" "$result" "$((SECONDS - start))s" "$(cat target/fleet/note)"
  done
  if [ $failed = 1 ]; then
    tail -n 40 target/fleet/drill.log >&2
    softprov status >&2 || :
  fi
  echo "drills: $played passed, $failed failed"
  return $failed
}

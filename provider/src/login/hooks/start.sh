# shellcheck shell=sh disable=SC2043
# Sourced in a subshell, which becomes softprov. ../process.rs says why variables are renamed.
set -- @BINARY@ session @ROOT@ "${_softprov_stage-}" sh "$@"
for _softprov_one in @LINKER_VARIABLES@; do
  eval "_softprov_text=\${LD_$_softprov_one+set}"
  [ -n "$_softprov_text" ] || continue
  eval "export _S_$_softprov_one=\"\$LD_$_softprov_one\""
# A read-only variable cannot be unset.
  "${_softprov_dot:-command}" eval "unset LD_$_softprov_one" 2>/dev/null || set -- /usr/bin/env -u "LD_$_softprov_one" "$@"
done
exec "$@"

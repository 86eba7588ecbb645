# Sourced in a subshell, to run softprov with $argv. ../process.rs says why variables are renamed.
unset printexitvalue time histchars
if ( $?LD_@EACH_LINKER_VARIABLE@ ) eval 's\etenv _S_@EACH_LINKER_VARIABLE@ ${LD_@EACH_LINKER_VARIABLE@:q}; u\nsetenv LD_@EACH_LINKER_VARIABLE@'
# `$argv:q` would drop an empty argument, so each is named by its number.
set _softprov_words = '' _softprov_number = 0
while ( $_softprov_number < $#argv )
  @ _softprov_number++
  set _softprov_words = ${_softprov_words:q}' ""${argv['$_softprov_number']:q}'
end
eval '${_softprov_binary:q} session ${_softprov_root:q} $_softprov_stage csh' ${_softprov_words:q}

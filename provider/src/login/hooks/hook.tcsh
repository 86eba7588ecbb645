# The hook for tcsh; ../cache.rs explains its steps.
# csh expands a whole line before it tests the condition, so a variable that may be unset is read in an eval.
set _softprov_root = @ROOT@ _softprov_binary = @BINARY@ _softprov_host = @HOST@ _softprov_stage = @STAGE@
set _softprov_home = '' _softprov_asked = '' _softprov_done = ''
if ( $?HOME ) eval 's\et _softprov_home = ${HOME:q}'
if ( $?SOFTPROV_STAGE ) eval 's\et _softprov_asked = ${SOFTPROV_STAGE:q}'
if ( ! $?_softprov_do ) set _softprov_do = login
alias _softprov 's\ource ${_softprov_root:q}/login/soft.csh'
alias software '_softprov software'
alias softenv '_softprov softenv'
alias soft '_softprov soft'
if ( -e ${_softprov_home:q}/@OPT_IN@ && -d @ROOT@/stages/@OPTED@ ) set _softprov_stage = @OPTED@
if ( x${_softprov_asked:q} == x@EACH_STAGE@ ) set _softprov_stage = @EACH_STAGE@
set _softprov_release = @ROOT@/stages/$_softprov_stage
# Gives the commands to the bash scripts that this login starts.
if ( -d ${_softprov_release:q} ) then
  if ( $?BASH_ENV ) then
    if ( x${BASH_ENV:q} != x && x${BASH_ENV:q} !~ x*/login/jobs.bash ) setenv _SOFTPROV_BASH_ENV ${BASH_ENV:q}
  endif
  setenv BASH_ENV @JOBS@
endif
@MODULES@
set _softprov_cache = ${_softprov_home:q}/@CACHE@$_softprov_stage.csh _softprov_file = ${_softprov_home:q}/@FIRST_FILE@
if ( ! -e ${_softprov_file:q} ) set _softprov_file = ${_softprov_home:q}/@SECOND_FILE@
if ( @WITHOUT_FILE@ && ! -e ${_softprov_file:q} ) set _softprov_file = @ROOT@/login/long-ago
# `$<` is the only way that csh has to read a file, so the user's file is the cache's stdin.
# For a user who has none, the empty landmark stands in.
# A file that is sourced with an argument gets its own argv, which protects the caller's from the steps.
if ( $_softprov_do == login && -ofr ${_softprov_cache:q} && -o ${_softprov_home:q}/ && -fr ${_softprov_file:q} ) then
  if ( -M ${_softprov_cache:q} < -M @ROOT@/login/long-ago ) then
    source ${_softprov_cache:q} login < ${_softprov_file:q}
  endif
endif
if ( x$_softprov_done == x && -fx ${_softprov_binary:q} ) then
  if ( $?_SOFTPROV_ID || ( -d ${_softprov_release:q} && -e ${_softprov_file:q} ) ) then
    source @ROOT@/login/run.csh $_softprov_do
  endif
endif
unset _softprov_do _softprov_home _softprov_asked _softprov_done _softprov_cache _softprov_file
# While the stage has no release, the old tools provide the commands. Only `resoft` stays softprov's,
# since it has to notice a change of stage.
if ( ! -d ${_softprov_release:q} ) unalias software softenv soft
if ( ! -d ${_softprov_release:q} && -fr @LEGACY@.csh ) source @LEGACY@.csh
alias resoft '_softprov resoft'

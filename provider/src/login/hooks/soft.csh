# The body of the commands' aliases. Those that change the shell print a script to run; the others only print text.
set _softprov_words = ( ${argv:q} none )
set _softprov_verb = ${_softprov_words[1]:q}/${_softprov_words[2]:q} _softprov_status = 0
if ( $#argv == 1 && ${_softprov_verb:q} =~ resoft/* ) then
  set _softprov_do = resoft
  source @ROOT@/software-env.csh
else if ( ${_softprov_verb:q} =~ {resoft/*,soft/add,soft/append,soft/delete,soft/purge,soft/edit} ) then
  set _softprov_body = @ROOT@/login/run.csh
  source @ROOT@/login/plainly.csh
else
  ( s\ource @ROOT@/login/start.csh )
  set _softprov_status = $status
endif
( e\xit $_softprov_status )

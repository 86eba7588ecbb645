macros:
  default:
    description: The standard set
    members: [system, home]

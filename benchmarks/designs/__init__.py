"""Design problems whose optimum is known without jaxrel."""

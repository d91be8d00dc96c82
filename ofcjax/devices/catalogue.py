"""The models that a DYR file may name. To add one, write its class and list it here."""

from ofcjax.devices.base import AbstractDevice
from ofcjax.devices.converters.reeca1 import REECA1
from ofcjax.devices.converters.reecb1 import REECB1
from ofcjax.devices.converters.regca1 import REGCA1
from ofcjax.devices.converters.regfma1 import REGFMA1
from ofcjax.devices.converters.repca1 import REPCA1
from ofcjax.devices.exciters.esac1a import ESAC1A
from ofcjax.devices.exciters.exdc2 import EXDC2
from ofcjax.devices.exciters.exst1 import EXST1
from ofcjax.devices.exciters.ieeet1 import IEEET1
from ofcjax.devices.exciters.ieeex1 import IEEEX1
from ofcjax.devices.exciters.sexs import SEXS
from ofcjax.devices.governors.gast import GAST
from ofcjax.devices.governors.hygov import HYGOV
from ofcjax.devices.governors.ieeeg1 import IEEEG1
from ofcjax.devices.governors.tgov1 import TGOV1
from ofcjax.devices.machines.gencls import GENCLS
from ofcjax.devices.machines.genrou import GENROU
from ofcjax.devices.machines.gensal import GENSAL
from ofcjax.devices.stabilisers.ieeest import IEEEST

_CATALOGUE: tuple[type[AbstractDevice], ...] = (
    *(GENCLS, GENROU, GENSAL),
    *(TGOV1, GAST, HYGOV, IEEEG1),
    *(IEEEST,),
    *(SEXS, IEEET1, IEEEX1, EXDC2, ESAC1A, EXST1),
    *(REGCA1, REGFMA1, REECA1, REECB1, REPCA1),
)
MODELS = {model.__name__: model for model in _CATALOGUE}

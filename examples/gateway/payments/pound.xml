<payment id="3"><amount currency="GBP">80.00</amount></payment>
